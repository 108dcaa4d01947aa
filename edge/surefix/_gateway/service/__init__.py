"""The gateway as a process: its network loop, its background worker and its state folder."""

from surefix._gateway.service.daemon import Daemon
from surefix._gateway.service.hints import Hints
from surefix._gateway.service.history import history_in_words, history_payload
from surefix._gateway.service.process import tune_process
from surefix._gateway.service.state import read_history
from surefix._gateway.service.stay_file import StayFilter

__all__ = ["Daemon", "Hints", "StayFilter", "history_in_words", "history_payload", "read_history", "tune_process"]

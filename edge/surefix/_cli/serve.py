"""`surefix serve`."""

import logging
from argparse import Namespace

from surefix._gateway.config import load_config
from surefix._gateway.daemon import Daemon

log = logging.getLogger(__name__)


def serve(args: Namespace) -> None:
    config = load_config(args)
    daemon = Daemon(config)
    if config.http:
        from surefix._gateway.web import WebServer

        WebServer(config, daemon).start()
    if not config.state:
        log.warning("Without --state, the scan pool and any drift alarm are forgotten at exit")
    if config.share and not config.shard:
        log.warning("With --share alone, single readings are not read. Add --shard to read them")
    daemon.run()

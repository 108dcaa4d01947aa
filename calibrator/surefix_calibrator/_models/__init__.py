"""Position models behind one contract, and the choice between them."""

from surefix_calibrator._models.contract import NUMPY, ByteTable, Model, Ops, Signals, Tensor, Training
from surefix_calibrator._models.mlp import can_train_networks, train_mlps
from surefix_calibrator._models.network import Effort, Mlp, encode, is_dense
from surefix_calibrator._models.pathloss import PathLoss
from surefix_calibrator._models.positioner import Positioner
from surefix_calibrator._models.selection import Selection, path_loss_alone, select_model

__all__ = [
    "NUMPY",
    "ByteTable",
    "Effort",
    "Mlp",
    "Model",
    "Ops",
    "PathLoss",
    "Positioner",
    "Selection",
    "Signals",
    "Tensor",
    "Training",
    "can_train_networks",
    "encode",
    "is_dense",
    "path_loss_alone",
    "select_model",
    "train_mlps",
]

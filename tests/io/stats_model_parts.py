"""Parts of Stats Models, and reading them without a command."""

from nipype_dmopt.io.bids.stats_model import read_stats_model
from tests.cli.test_model_graph import model


def instruction(name, inputs=None, **keys):
    step = {"Name": name, **keys}
    if inputs is not None:
        step["Input"] = inputs
    return step


def in_bidspms_dialect(node):
    return node | {"Transformations": node["Transformations"] | {"Transformer": "bidspm"}}


def read_model(*nodes, **fields):
    _, path = model(*nodes, **fields)
    return read_stats_model(path)

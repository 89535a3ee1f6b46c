"""htrise plugin-path"""

import argparse

from htrise._api.plugins import plugin_folder
from htrise._cli import terminal

SUMMARY = "print the folder of the HDF5 filter, for HDF5_PLUGIN_PATH"
EXAMPLES = """\
  export HDF5_PLUGIN_PATH="$(htrise plugin-path)"
"""


def configure(parser: argparse.ArgumentParser) -> None:
    """It has no arguments."""


def run(arguments: argparse.Namespace) -> None:
    terminal.show(str(plugin_folder()))

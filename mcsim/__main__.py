import sys

from mcsim.cli.main import start

sys.exit(start())

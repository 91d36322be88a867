import sys

from mcsim.cli.main import main

sys.exit(main())

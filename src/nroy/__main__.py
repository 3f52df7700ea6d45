import sys

from nroy.commands.cli import main

sys.exit(main())

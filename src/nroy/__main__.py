import sys

from nroy.cli import main

sys.exit(main())

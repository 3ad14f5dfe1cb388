from smc._version import __version__
from smc.data import Data
from smc.errors import *
from smc.model import *

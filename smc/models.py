"""In a checkout, stands in for the top-level folder `models/`. A wheel holds that folder here instead."""

from typing import TYPE_CHECKING

from smc._checkout import import_top_level_folder

if TYPE_CHECKING:
    from models import *  # noqa: F403
    from models import model_class as model_class

import_top_level_folder(__name__)

from cobeam._core._portable import *  # noqa: F403

"""From the user's parameters to the parts' coordinates, and back."""

from spsainfer._space.named import Space
from spsainfer._space.parameters import Integer, Real
from spsainfer._space.view import View

__all__ = ["Integer", "Real", "Space", "View"]

"""Each method is one way to allow for the selection. This is the centre's half of each."""

from .base import Method
from .mle import Mle
from .paper import Paper
from .robust import Robust
from .window import Window

METHODS: dict[str, Method] = {
    method.name: method for method in (Robust(), Mle(), Paper(), Window())
}

"""Ready-made problems, one to a file. Each file's `GUESS` lies near an eigenvalue at the default parameters."""

from jaxevans.models.autocatalysis import autocatalysis
from jaxevans.models.blasius import blasius
from jaxevans.models.boussinesq import boussinesq
from jaxevans.models.burgers import burgers
from jaxevans.models.ekman import ekman
from jaxevans.models.gkdv import gkdv
from jaxevans.models.mixing_layer import mixing_layer
from jaxevans.models.nagumo import nagumo
from jaxevans.models.pipe import pipe
from jaxevans.models.poiseuille import poiseuille
from jaxevans.models.rayleigh_benard import rayleigh_benard
from jaxevans.models.wrinkled_front import wrinkled_front

__all__ = [
    "autocatalysis",
    "blasius",
    "boussinesq",
    "burgers",
    "ekman",
    "gkdv",
    "mixing_layer",
    "nagumo",
    "pipe",
    "poiseuille",
    "rayleigh_benard",
    "wrinkled_front",
]

"""Ready-made problems, one to a file. Each file's `GUESS` lies near an eigenvalue at the default parameters."""

from jaxevans.models.autocatalysis import autocatalysis
from jaxevans.models.blasius import blasius
from jaxevans.models.boussinesq import boussinesq
from jaxevans.models.burgers import burgers
from jaxevans.models.channel import channel
from jaxevans.models.ekman import ekman
from jaxevans.models.falkner_skan import falkner_skan
from jaxevans.models.gkdv import gkdv
from jaxevans.models.isentropic_shock import isentropic_shock
from jaxevans.models.kuramoto_sivashinsky import kuramoto_sivashinsky
from jaxevans.models.mixing_layer import mixing_layer
from jaxevans.models.nagumo import nagumo
from jaxevans.models.nls import nls
from jaxevans.models.pipe import pipe
from jaxevans.models.poiseuille import poiseuille
from jaxevans.models.rayleigh_benard import rayleigh_benard
from jaxevans.models.wrinkled_front import wrinkled_front

__all__ = [
    "autocatalysis",
    "blasius",
    "boussinesq",
    "burgers",
    "channel",
    "ekman",
    "falkner_skan",
    "gkdv",
    "isentropic_shock",
    "kuramoto_sivashinsky",
    "mixing_layer",
    "nagumo",
    "nls",
    "pipe",
    "poiseuille",
    "rayleigh_benard",
    "wrinkled_front",
]

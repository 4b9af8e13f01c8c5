from . import models as models
from . import plot as plot
from .boxes.qbox import QBoxDerivatives as QBoxDerivatives
from .boxes.qbox import VertexSeries as VertexSeries
from .boxes.qbox import poles as poles
from .boxes.qbox import qbox as qbox
from .boxes.qbox import qbox_derivatives as qbox_derivatives
from .boxes.qbox import vertex_series as vertex_series
from .boxes.zbox import zbox as zbox
from .boxes.zbox import zbox_derivative as zbox_derivative
from .chain.block_chain import BlockChain as BlockChain
from .chain.tridiagonalize import tridiagonalize as tridiagonalize
from .errors import ConvergenceWarning as ConvergenceWarning
from .errors import InputError as InputError
from .errors import InputWarning as InputWarning
from .errors import QBoxWarning as QBoxWarning
from .io.matrices import load as load
from .operators.operator import Operator as Operator
from .spectrum.minimize import Root as Root
from .spectrum.minimize import minimize_g as minimize_g
from .spectrum.ritz import count_levels as count_levels
from .spectrum.scan import EnergyScan as EnergyScan
from .spectrum.scan import scan as scan
from .spectrum.solve import Spectrum as Spectrum
from .spectrum.solve import solve as solve

__version__: str

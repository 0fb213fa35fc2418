"""A model: its parts, its file, and the equations that solvers read."""

from agepop.model.equations import Equations, PopulationEquations, TraitEquations, VariableEquations
from agepop.model.files import from_toml, load_file
from agepop.model.model import Model
from agepop.model.parts import Noise, Population, Run, Trait, Transition, Variable

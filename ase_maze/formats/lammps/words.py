"""LAMMPS's vocabulary, as its manual lists it, sorted by effect."""


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


# These steer a run, its precision or its output.
STEERING = _words(
    """
    angle_write atom_modify balance bond_write box comm_modify comm_style communicate compute
    compute_modify dihedral_write dump dump_modify echo fix_modify group2ndx info label log
    min_modify min_style neighbor newton package pair_write print processors reset_timestep restart
    run_style suffix thermo thermo_modify thermo_style timer uncompute undump velocity write_coeff
    write_data write_dump write_restart
    """
)
# The system is taken as it stands at the first of these.
RUNS = _words("dynamical_matrix hyper minimize neb prd quit rerun run tad temper third_order")
# After that, these would have changed it.
CHANGES = _words(
    """
    angle_coeff angle_style bond_coeff bond_style create_atoms create_bonds delete_atoms dielectric
    pair_coeff pair_modify pair_style read_data replicate set special_bonds
    """
)
# These `shell` commands change no input file. None is ever run.
IDLE_SHELL_COMMANDS = _words("date echo hostname ls mkdir putenv pwd rm rmdir sleep touch")
_STEERING_FIXES = _words(
    """
    ave balance box controller deform dt ehex enforce2d ffl gjf gld gle halt heat imd
    langevin lineforce momentum move msst neb nph nphug npt numdiff nve nvk nvt phonon planeforce
    press print property qbmsst qtb recenter saed setforce store temp thermal tune vector viscosity
    viscous
    """
)
SAVE_IT = "Let LAMMPS save the system with write_data, and read that file in its place."
_ACCELERATORS = ("/omp", "/opt", "/gpu", "/intel", "/kk", "/kk/host", "/kk/device")


def plain_style(style: str) -> str:
    """Without the suffix of an accelerated version."""
    style = style.lower()
    return next((style.removesuffix(end) for end in _ACCELERATORS if style.endswith(end)), style)


def only_steers(fix_style: str) -> bool:
    style = plain_style(fix_style)
    return style.split("/")[0] in _STEERING_FIXES or style == "wall/reflect"

"""GULP's vocabulary, by the leading letters that GULP itself tells its words apart with."""

TERMS = {
    "buck": "buckingham",
    "lenn": "lennard",
    "mors": "morse",
    "spri": "spring",
    "thre": "three",
}
COORDINATES = ("frac", "cart", "sfra", "pfra")
# These start a block that holds no force field, and runs to the line given.
ENCLOSED = {
    "titl": "end",
    "obse": "end",
    "vari": "end",
    "elem": "end",
    "marv": "end",
    "genet": "end",
    "igno": "eron",
}
# Options that describe a structure or steer a run.
HARMLESS = tuple(
    """
    abso acce accu aniso aver box broa cave cell cent cfav cfor cons cont curr cutd cuts cv defl
    delf delt dhkl disp dmax dmin dump elas end ense equi ewal extr fc_s fini ftol gamm gdcr ghos
    gmax gtol hfdl impu inde integ inters iter kpoi lbfg line lowe maxc maxi mcc mcd mcm mco mcr
    mcs mct mcv mdar mdma mini mode mome move name neb nobo omeg orig outp pcel piez pres prin prod
    proj pvec regi reld rese rspe rtol samp sbul scal scel scma sdlc seed shel shif shri size slow
    spac step supe svec swit symm tau_ temp ters teth time tota tran tsca unfr upda vaca vect velo
    weig writ xtol
    """.split()
)
WITH_ATOM_ROWS = ("cont", "defl", "impu", "inters", "nobo", "proj", "regi")
WITH_FREE_TEXT = ("name", "spac")  # alone on its line, such an option takes the next line
# Keywords that change the energy.
ENERGY_KEYWORDS = tuple(
    """
    c6 cosm dipo eem eht gast gfnf minimum_ molec molm noel nore pach qbon qeq sm zsis
    """.split()
)
HARMLESS_KEYWORDS = tuple(
    """
    angl bond bulk cello comp conj conp conv defe dist efg eige fit free freq full grad inten isot
    md molq nod nofl nofr nok nom norep nosy opti phon pot prop qok rela rfo shell simu sing
    """.split()
)
FLAGGED_RUNS = ("opti", "fit", "grad", "md")  # these read three flags after each coordinate
UNFLAGGED = ("conp", "conv", "nofl", "cello", "shell")

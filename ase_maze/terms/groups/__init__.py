"""Terms on small groups of sites, which one kernel evaluates from a tape of their formula."""

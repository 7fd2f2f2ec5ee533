"""MAP fits and PTMCMC runs."""

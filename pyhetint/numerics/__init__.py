"""Array routines that know nothing of treatments."""

"""From a frame to checked arrays: columns, neighbours, exposure, missing rows and strata."""

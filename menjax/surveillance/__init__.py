"""From users' files to counts by period. The public names are on `menjax`."""

"""For each piece of work: `PEERS`, a tight `truth`, and the `errors` of an answer against it."""

"""Prior knowledge of parameters: what a user may state, the posterior mode, and limits that carry its doubt."""

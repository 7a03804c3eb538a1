"""Speed, memory, results on real recordings, and the papers' figures."""

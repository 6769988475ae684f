"""How long an iteration takes under one placement."""

"""The model: steps between readings, the time scales Λ(t), the three processes, and their likelihood."""

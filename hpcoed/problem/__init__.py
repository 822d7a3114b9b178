"""What steps are made of: it joins a study, its model, the numerics and the pool."""

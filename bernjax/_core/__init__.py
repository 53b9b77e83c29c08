"""What every layer uses: arrays, compiling, checks, data frames, the basis and compression."""

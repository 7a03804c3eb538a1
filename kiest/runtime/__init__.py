"""The services that every layer uses: compilation, SIMD vectors, workers, memory and warnings."""

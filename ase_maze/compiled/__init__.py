"""The means to write fast loops: SIMD lanes, threads and the disk cache. No physics."""

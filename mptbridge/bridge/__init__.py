"""Everything that knows MATLAB: .mat files, MPT objects and the engine."""

classdef ULTISystem < LTISystem
    % Stand-in for MPT3's class, which passes for an LTISystem.
end

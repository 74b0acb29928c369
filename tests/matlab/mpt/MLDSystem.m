classdef MLDSystem < AbstractSystem
    % Stand-in for MPT3's class.
end

function require_mpt()
    % REQUIRE_MPT Stop unless MPT3's classes are on the path.

    if isempty(which('Polyhedron'))
        error('mptbridge:noMPT', ...
              ['MPT3 is not on the MATLAB path. Run "tbxmanager restorepath" and "mpt_init", ' ...
               'or install it from https://www.mpt3.org.']);
    end
end

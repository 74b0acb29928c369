function [file, plant] = store_source(source, variable, options, folder)
    % STORE_SOURCE The files from which Python reads a controller and options.Plant. Objects go into FOLDER.
    %   PLANT is [] if there is none, or if it is in FILE. VARIABLE is the controller's name, for the report.

    plant = options.Plant;
    if ischar(source) || isstring(source)
        file = mptbridge.internal.mat_path(source, 'The file name');
    elseif isstruct(source) && isscalar(source)
        % A gain, a network or a table, with the variables that its file would have.
        file = mptbridge.internal.store(source, folder, 'ctrl');
    elseif isstruct(source) || iscell(source)
        file = mptbridge.internal.store(struct('regions', {source}), folder, 'ctrl');
    elseif isempty(options.Var)
        problem = mptbridge.internal.plain_problem(source, plant, options.Ts);
        problem.source_variable = variable;
        [file, plant] = deal(mptbridge.internal.store(problem, folder, 'ctrl'), []);
    else
        error('mptbridge:option', '''Var'' picks a controller from a file. Leave it out, or give a file.');
    end
    if ischar(plant) || isstring(plant)
        plant = mptbridge.internal.mat_path(plant, '''Plant''');
    elseif ~isempty(plant)
        % For its errors, which are then those of a plant beside a live controller.
        mptbridge.internal.plant_sizes(plant);
        plain = struct('plant', mptbridge.internal.plain_model(plant));
        plant = mptbridge.internal.store(plain, folder, 'plant');
    end
end

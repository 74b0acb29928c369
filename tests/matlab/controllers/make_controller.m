function ctrl = make_controller(kind)
    % A small explicit controller: 'regulator', 'tracking', 'hybrid' or 'two inputs'.

    switch kind
        case {'regulator', 'tracking'}
            model = LTISystem('A', [1, 1; 0, 1], 'B', [1; 0.5], 'Ts', 0.5);
        case 'two inputs'
            model = LTISystem('A', [0.9, 0.2; -0.1, 1.1], 'B', [1, 0.2; 0, 1], 'f', [0.1; -0.2]);
        case 'hybrid'
            model = PWASystem(appended(rotation(-60, [1, 0]), rotation(60, [-1, 0])));
    end
    [model.x.min, model.x.max] = deal([-5; -5], [5; 5]);
    [model.u.min, model.u.max] = deal(-ones(model.nu, 1), ones(model.nu, 1));
    [model.x.penalty, model.u.penalty] = deal(QuadFunction(eye(2)), QuadFunction(eye(model.nu)));
    if strcmp(kind, 'tracking')
        with(model.x, 'reference');
        with(model.u, 'deltaPenalty');
        [model.x.reference, model.u.deltaPenalty] = deal('free', QuadFunction(2));
    end
    ctrl = toExplicit(MPCController(model, 2 / model.nu));
end

function model = rotation(degrees, normal)
    turn = [cosd(degrees), -sind(degrees); sind(degrees), cosd(degrees)];
    model = LTISystem('A', 0.8 * turn, 'B', [1; 0.5]);
    model.setDomain('x', Polyhedron(normal, 0));
end

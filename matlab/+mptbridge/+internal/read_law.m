function law = read_law(source)
    % READ_LAW The regions, laws and costs of a controller, of unions or of polyhedra, as plain arrays.
    %   regions, moves  cells (r x 1) of [A b], and of [F g] with the first move on top
    %   costs           struct of H (n x n x r), F (n x r) and g (r x 1), or []
    %   extras          struct array of what follows x: name, dims as MPT3 has them, size and steps
    %   controller, unions, model, nu: [] where SOURCE has none

    law = struct('controller', [], 'unions', [], 'model', [], 'nu', []);
    law.extras = struct('name', {}, 'dims', {}, 'size', {}, 'steps', {});
    if isa(source, 'PolyUnion') || isa(source, 'Polyhedron')
        law.unions = source;
    else
        refuse_unless_explicit(source);
        law = with_controller(law, source);
    end
    if numel(law.unions) > 1 && isa(law.unions(1), 'BinTreePolyUnion')
        error('mptbridge:law', ...
              ['The controller has several search trees. Each extrapolates its law, so the stored ' ...
               'laws are not those applied. Give the controller from before binaryTree.']);
    end
    members = members_of(law.unions);
    if isempty(members)
        error('mptbridge:law', 'The controller has no regions. Check that the MPC problem is feasible.');
    end
    refuse_subclasses(law.unions, members);
    law.regions = cellfun(@(P) mptbridge.internal.inequalities(P), members, 'UniformOutput', false);
    law.n = size(law.regions{1}, 2) - 1;
    law.moves = cell(size(members));
    for i = 1:numel(members)
        primal = attached(members{i}, 'primal');
        if ~isa(primal, 'AffFunction') || size(primal.F, 2) ~= law.n
            error('mptbridge:law', ...
                  ['Region %d has no affine law of %d states called ''primal''. ' ...
                   'Attach one with addFunction(AffFunction(F, g), ''primal'').'], i, law.n);
        end
        law.moves{i} = full(double([primal.F, primal.g(:)]));
    end
    law.costs = costs_of(members, law.n);
end

function refuse_unless_explicit(source)
    if isa(source, 'ClippingController') || isa(source, 'SeparationController')
        error('mptbridge:law', ...
              'A %s does not apply the law that it stores. Give the controller from before simplify.', ...
              class(source));
    elseif isa(source, 'MPCController')
        error('mptbridge:online', 'This is an online controller, with no regions. Give ctrl.toExplicit().');
    elseif ~isa(source, 'EMPCController') || numel(source) ~= 1
        error('mptbridge:source', ...
              'Cannot use this %s. Give one EMPCController or ClosedLoop, or a PolyUnion with a law.', ...
              class(source));
    end
    require_class(source, {'EMPCController', 'EMinTimeController', 'EMPCSTController', ...
                           'FittingController', 'LQRController', 'SFController'});
end

function refuse_subclasses(unions, members)
    require_class(unions, {'PolyUnion', 'BinTreePolyUnion', 'IPDPolyUnion', 'Polyhedron', 'IPDPolyhedron'});
    for i = 1:numel(members)
        require_class(members{i}, {'Polyhedron', 'IPDPolyhedron'});
        for name = {'primal', 'obj'}
            fun = attached(members{i}, name{1});
            if isa(fun, 'AffFunction') || isa(fun, 'QuadFunction')
                require_class(fun, {'AffFunction', 'QuadFunction'});
            end
        end
    end
end

function require_class(value, known)
    % A subclass may override how it is evaluated.
    if ~any(strcmp(class(value), known))
        error('mptbridge:law', ...
              ['The class %s is not one of MPT''s own, and may apply another law than the one that it ' ...
               'stores. If it does not, give its regions and laws as a plain PolyUnion.'], class(value));
    end
end

function law = with_controller(law, controller)
    law.controller = controller;
    law.unions = controller.optimizer;
    law.nu = controller.nu;
    model = controller.model;
    % A controller made from a PolyUnion has a blank model.
    if ~isempty(model) && any(model.nx)
        law.model = model;
    end
    layout = controller.xinitFormat;
    if isstruct(layout)
        for k = 2:numel(layout.names)
            [name, dims] = deal(layout.names{k}, layout.dims{k});
            width = width_of(name, dims, controller);
            law.extras(k - 1) = struct('name', name, 'dims', dims, 'size', width, ...
                                       'steps', prod(dims) / width);
        end
    end
end

function width = width_of(name, dims, controller)
    % MPT3 gives the size of a previewed reference as one long column, so only its signal tells the steps.
    width = dims(1);
    if isempty(regexp(name, '\.reference$', 'once')) || dims(2) > 1 || width == 1
        return
    elseif any(strcmp(name, {'x.reference', 'u.reference'}))
        width = controller.(['n' name(1)]);
    else
        C = controller.model.C;
        if iscell(C)
            C = C{1};
        end
        width = size(C, 1);
    end
    if ~any(width) || mod(dims(1), width) ~= 0
        error('mptbridge:law', ...
              'The model does not tell whether %s is previewed. Build the controller again.', name);
    end
end

function members = members_of(unions)
    members = {};
    for k = 1:numel(unions)
        polyhedra = unions(k);
        if isa(polyhedra, 'PolyUnion')
            polyhedra = polyhedra.Set;
        end
        for i = 1:numel(polyhedra)
            members{end + 1, 1} = polyhedra(i); %#ok<AGROW>
        end
    end
end

function costs = costs_of(members, n)
    % MPT3's Overlaps flag cannot be believed, so the costs always go along.
    r = numel(members);
    costs = struct('H', zeros(n, n, r), 'F', zeros(n, r), 'g', zeros(r, 1));
    for i = 1:r
        cost = attached(members{i}, 'obj');
        is_quadratic = isa(cost, 'QuadFunction');
        if ~(is_quadratic || isa(cost, 'AffFunction')) || numel(cost.F) ~= n || ~isscalar(cost.g)
            costs = [];
            return
        elseif is_quadratic
            costs.H(:, :, i) = full(cost.H);
        end
        costs.F(:, i) = full(cost.F(:));
        costs.g(i) = full(cost.g);
    end
end

function fun = attached(P, name)
    fun = [];
    if P.hasFunction(name)
        fun = P.getFunction(name);
    end
end

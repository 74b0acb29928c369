classdef ClippingController < EMPCController
    % Stand-in for MPT3's class, whose evaluate clips the law that it stores.
end

function [rates, wsr, secrecy] = recompute_rates(file)
%RECOMPUTE_RATES Recompute the rates of a torchra run, in MATLAB or Octave.
%   After "torchra solve --mat --out run":
%
%       [rates, wsr, secrecy] = recompute_rates('run/solution.mat');
%
%   rates (D x K), wsr (D x 1) and secrecy (D x 1) are in bit/s/Hz. The first two equal the file's rates and
%   wsr. These are always plain rates, with nothing taken off for eavesdroppers. secrecy is the weighted
%   secrecy rate, which is the file's objective after --objective secrecy. Leave the drops whose feasible is
%   false out of any mean, as torchra does.
%
%   There are D drops, N subcarriers, K receivers of all roles, and M elements on all panels and sites. An
%   axis in brackets is missing if its length is 1. Beside the arrays of solution.npz, the file holds:
%
%   channel          D x [N x] K*antennas x M, the amplitude gains H at the optimized geometry. It goes with
%                    beamformers, D x [N x] M x K*streams, which is W in sqrt(W). The rows of one receiver
%                    are adjacent in H, and so are its columns in W.
%   link             'downlink': the antennas receive H * W * symbols + noise. H is not conjugated.
%                    'uplink': the elements receive y = H.' * signals + noise. User k sends with the power
%                    norm(W(:, k))^2, and is decoded from W(:, k).' * y. Neither is conjugated.
%   noise_w          The noise power in W at one antenna, on one subcarrier. A rate is the mean over them.
%   rate_formula     'linear': the streams of all other receivers interfere, also artificial noise and
%                    probing beams.
%                    'successive' (--objective capacity): the users are encoded (downlink) or decoded
%                    (uplink) in the order 1, ..., K, so only those after k interfere with user k.
%                    'unknown': neither gives the saved rates, as with a formulation that has its own.
%   roles            D x K: 0 user, 1 eavesdropper, 2 target, 3 protected, -1 absent from this drop.
%   weights          D x K, 0 for all but the users that have a path.
%   users_m          D x K x 3, global positions in metres, NaN if absent.
%   pose_deg         D x [panels x] 3: bearing, downtilt and roll.
%   boresights_deg   D x M x 2: pan and tilt, relative to the element's panel.
%   power_w          The limit in W of each site over the whole band, or in the uplink of each user.
%   frequencies_hz   N x 1.
%   subcarriers, antennas, streams, objective_label
%
%   If a variable of your own has one of these names, it keeps it, and torchra's is named torchra_NAME.

saved = load_variables(file);
if strcmp(saved.rate_formula, 'unknown')
    error('%s: its rates do not follow from its channel by a formula that is known here.', file);
end
[D, K] = size(saved.rates);
M = size(saved.boresights, 2);
N = saved.subcarriers;
% Restore the axes of length 1.
channel = reshape(saved.channel, D, N, K * saved.antennas, M);
beamformers = reshape(saved.beamformers, D, N, M, K * saved.streams);

rates = zeros(D, K);
leaked = zeros(D, K);
for d = 1:D
    users = find(saved.roles(d, :) == 0);
    eavesdroppers = find(saved.roles(d, :) == 1);
    heard = zeros(K, K);  % heard(i, k) is the rate of receiver i on the streams of user k.
    for n = 1:N
        H = reshape(channel(d, n, :, :), [], M);
        W = reshape(beamformers(d, n, :, :), M, []);
        Z = received_amplitudes(H, W, saved.link) / sqrt(saved.noise_w);
        for k = users
            for i = [k, eavesdroppers]
                heard(i, k) = heard(i, k) + receiver_rate(Z, i, k, saved) / N;
            end
        end
    end
    rates(d, :) = diag(heard).';
    leaked(d, :) = max([zeros(1, K); heard(eavesdroppers, :)], [], 1);
end
wsr = sum(saved.weights .* rates, 2);
secrecy = sum(saved.weights .* max(rates - leaked, 0), 2);
end

function Z = received_amplitudes(H, W, link)
% Z(i, k) is the amplitude of stream k at antenna i, or in the uplink where user i is decoded.
if strcmp(link, 'downlink')
    Z = H * W;
else
    amplitudes = sqrt(sum(abs(W) .^ 2, 1));
    combiners = W * diag(1 ./ max(amplitudes, realmin));
    Z = (H * combiners).' * diag(amplitudes);
end
end

function rate = receiver_rate(Z, i, k, saved)
% The rate of receiver i on the streams S of user k, over a noise of 1: log2 det(I + S' inv(I + J J') S),
% where J holds the streams that interfere. With one antenna, this is log2(1 + SINR).
antennas = (i - 1) * saved.antennas + (1:saved.antennas);
owners = ceil((1:size(Z, 2)) / saved.streams);
if strcmp(saved.rate_formula, 'successive')
    interferes = owners > k;
else
    interferes = owners ~= k;
end
S = Z(antennas, owners == k);
J = Z(antennas, interferes);
whitened = chol(eye(saved.antennas) + J * J')' \ S;
rate = sum(log2(1 + svd(whitened) .^ 2));
end

function saved = load_variables(file)
% The file's variables, with torchra's under their usual names.
saved = load(file);
names = fieldnames(saved);
for index = 1:numel(names)
    usual_name = regexprep(names{index}, '^torchra_', '');
    if ~strcmp(usual_name, names{index})
        saved.(usual_name) = saved.(names{index});
    end
end
if ~isfield(saved, 'rate_formula')
    error('%s has no channel. Write it again with torchra solve --mat, or with torchra.io.save_run.', file);
end
end

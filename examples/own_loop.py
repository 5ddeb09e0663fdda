"""A controller in your own loop, fed with soundings: python own_loop.py

The channel is synthetic, and its users move at 30 km/h. In a real system, the soundings come from
your receiver, and the precoder goes to your transmitters.
"""

import numpy as np

import cobeam
import cobeam_hil

SLOTS = 400  # of 500 us
PERIOD, DELAY = 5, 4  # in slots: between a user's soundings, and until a sounding can be used

trace = cobeam_hil.synthesize("street", users=8, slots=SLOTS)
net, (subbands, users, _) = trace.network, trace.shape
tracker = cobeam.ChannelTracker(net, users, subbands)
controller = cobeam.Controller(net, users, subbands, deadline=None, max_iterations=2)

latest = trace[0].copy()  # for the comparison: each user's newest sounding
ours, theirs = [], []
for slot in range(DELAY, SLOTS):
    # The users take turns to sound. Tell the tracker when each sounding was taken.
    sounded_in = slot - DELAY
    sounding = np.flatnonzero(np.arange(users) % PERIOD == sounded_in % PERIOD)
    latest[:, sounding] = trace[sounded_in][:, sounding]
    tracker.observe(sounded_in, latest[:, sounding], sounding)

    # Ask for the beams of the slot in which they will be transmitted.
    precoder = controller.step(tracker.forecast(slot)).precoder

    if slot >= SLOTS // 2:  # by now the tracker has learnt how the channel moves
        baseline = cobeam.solve(net, latest, method="rzf").precoder
        ours.append(cobeam.rates(net, trace[slot], precoder).sum())
        theirs.append(cobeam.rates(net, trace[slot], baseline).sum())

print(f"cobeam: {np.mean(ours):.1f} bit/s/Hz")
print(f"RZF: {np.mean(theirs):.1f} bit/s/Hz")

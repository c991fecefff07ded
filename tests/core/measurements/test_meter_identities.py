"""A tracker's stored memory names its meters by their identities, so these must outlast new types."""

import itertools

import numpy as np

from tieline_core.measurements.meters import TYPE_NAMES, Meters
from tieline_core.measurements.readings import MeterSet

FIRST_TYPES = (
    "vm va p_inj q_inj p_flow q_flow i_mag i_ang i_inj_mag i_inj_ang dc_vm dc_p_inj dc_p_flow dc_i "
    "vsc_p vsc_q vsc_p_dc vsc_m lcc_vdc lcc_idc lcc_p lcc_q lcc_tap lcc_angle"
)


def meters_of_types(count):
    rows = np.array(list(itertools.product(range(count), [0, 1, 2, 500_000_000], [0, 1])))
    return Meters(*rows.T)


def test_the_first_types_keep_their_codes():
    assert TYPE_NAMES[:24].tolist() == FIRST_TYPES.split()


def test_the_first_types_keep_their_identities_beside_later_ones():
    meters = meters_of_types(100)
    stored = ((meters.element * 24 + meters.type) * 2 + meters.side) << 24
    is_first = meters.type < 24
    assert np.array_equal(MeterSet.identities(meters)[is_first], stored[is_first])
    assert np.array_equal(MeterSet.identities(meters.take(is_first)), stored[is_first])


def test_each_meter_has_an_identity_of_its_own_that_leads_back_to_it():
    meters = meters_of_types(100)
    meters = meters.followed_by(meters)
    identities = MeterSet.identities(meters)
    assert len(np.unique(identities)) == len(meters)
    for name, column in MeterSet(identities).meters().columns().items():
        assert np.array_equal(column, meters.columns()[name])

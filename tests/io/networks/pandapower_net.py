"""A pandapower network for the tests."""

import pandapower as pp


def every_element():
    """A meshed grid with one of every element that is modelled."""
    net = pp.create_empty_network(sn_mva=10, f_hz=60)
    for name, kv in zip("ABCDEFGH", (110, 110, 110, 20, 20, 10, 110, 20), strict=True):
        pp.create_bus(net, kv, name)
    pp.create_ext_grid(net, 0, 1.02)
    for start, end in ((0, 1), (1, 2), (0, 6)):
        pp.create_line_from_parameters(net, start, end, 12, 0.1, 0.4, 9, 0.5, parallel=2, df=0.9, g_us_per_km=0.1)
    pp.create_line_from_parameters(net, 3, 4, 4, 0.2, 0.3, 200, 0.3)
    tap = {"tap_side": "hv", "tap_neutral": 0, "tap_pos": 2, "tap_step_percent": 1.5, "tap_changer_type": "Ratio"}
    pp.create_transformer_from_parameters(net, 1, 3, 40, 115, 20.5, 0.3, 12, 30, 0.2, 150, **tap)
    plate = (110, 21, 10, 60, 40, 20, 10, 11, 12, 0.3, 0.31, 0.32, 35, 0.5, 150, 30)
    pp.create_transformer3w_from_parameters(net, 2, 4, 5, *plate, tap_step_degree=0, **tap)
    pp.create_impedance(net, 0, 2, 0.01, 0.08, 50, bf_pu=0.01, bt_pu=0.01)
    pp.create_switch(net, 6, 2, "b")
    pp.create_switch(net, 4, 7, "b", z_ohm=0.1)
    pp.create_load(net, 3, 20, 5, scaling=0.8)
    pp.create_load(net, 7, 4, 1)
    pp.create_motor(net, 5, 3, 0.85, efficiency_percent=95, loading_percent=80)
    pp.create_gen(net, 6, 15, 1.015, min_p_mw=5, max_p_mw=45)
    pp.create_sgen(net, 4, 6, 1, scaling=0.5)
    pp.create_storage(net, 3, 2, 10, controllable=True, min_p_mw=-1, max_p_mw=3)
    pp.create_shunt(net, 3, -1, 0.02, vn_kv=21, step=2, max_step=3)
    pp.create_ward(net, 1, 3, 1, 0.5, 0.2)
    pp.create_xward(net, 1, 2, 1, 0.3, 0.1, 1, 30, 1.01)
    return net

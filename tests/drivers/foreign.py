"""Other writers' bytes, packed field by field and without the drivers' own tables."""

import struct

import numpy as np


def put(data, order, fields):
    for offset, (kind, *values) in fields.items():
        struct.pack_into(order + kind, data, offset, *values)
    return data


def packet(number, size, fields, order="<"):
    data = put(bytearray(size), order, {0: ("ii", 0x77770000 + number, size)})
    return bytes(put(data, order, fields))


def iwrf_metadata(mode=5, order="<", name=b"OTHER", processing=None, calibration=None):
    radar = {56: ("3f", 40, -105, 1600), 80: ("f", 10.7), 192: ("32s", name)}
    processing = {56: ("i", mode), 92: ("2f", 1000, 150)} | (processing or {})
    data = packet(2, 256, radar, order) + packet(5, 256, processing, order)
    return data + (b"" if calibration is None else packet(8, 512, calibration, order))


def iwrf_pulse(number, samples, encoding=1, order="<", burst=0, fields=None):
    """`samples` is `[channel, burst + gate, 2]`."""
    payload = samples.astype(order + {1: "f4", 4: "u2", 5: "i4"}.get(encoding, "i2")).tobytes()
    stated = {
        8: ("q", number + 10),
        24: ("qi", 1_700_000_000 + number // 1000, number % 1000 * 10**6),
        56: ("q", number),
        88: ("3f", 0.5, number / 64, 1e-3),
        108: ("4i", samples.shape[1] - burst, len(samples), encoding, 1 - number % 2),
        136: ("i", samples.size),
        204: ("f", 1),
        212: ("i", burst),
    }
    return packet(12, 256 + len(payload), stated | (fields or {}), order)[:256] + payload


def tsarchive_info(prefix="rvpts", **keys):
    stated = {
        "iVersion": 1,
        "iPolarization": 3,
        "sSiteName": "TEST",
        "fDBzCalib": -45,
        "fSyClkMHz": 72,
        "fWavelengthCM": 10,
        "fSaturationDBM": 0,
        "fRangeMaskRes": 125,
        "iRangeMask": "65535 65535",
        "fNoiseDBm": "-75 -76",
    }
    return _text_block(f"{prefix}PulseInfo", stated | keys)


def tsarchive_pulse(number, codes, prefix="rvpts", **keys):
    stated = {
        "iMSecUTC": number % 1000,
        "iTimeUTC": 1_700_000_000 + number // 1000,
        "iPrevPRT": 72_000,
        "iSeqNum": number,
        "iPolarBits": 1 - number % 2,
        "iAz": number,
        "iEl": 91,
        "iNumVecs": codes.shape[1],
        "iVIQPerBin": len(codes),
    }
    return _text_block(f"{prefix}PulseHdr", stated | keys) + codes.astype("<u2").tobytes()


def _text_block(name, keys):
    lines = "".join(f"{key}={value}\n" for key, value in keys.items() if value is not None)
    return f"{name} start\n{lines}{name} end\n".encode()


def radarkit_header(version=8, kind=2, groups=None, taps=(1,), waveform=1, decimation=1, more=None):
    """`groups` lists, for each group, its filters' (first tap, taps, input, output, most)."""
    shift = {8: 0, 7: -16, 6: -16, 5: 373, 4: 373}[version]  # of the calibration
    fields = {0: ("14s", b"RadarKit/RawIQ"), 128: ("I", version)}
    radar = 256 if version >= 6 else 132
    fields |= {radar + 8: ("H", decimation), radar + 164: ("f", 0.1), radar + 168: ("2s", b"RK")}
    fields |= {{5: 2645, 4: 4000}.get(version, 132): ("B", kind)}
    fields |= {1769: ("I", 1000)} if version == 4 else {1364 + shift: ("f", 1e-3)}
    fields |= {1476 + shift - 4 * (version < 6): ("6f", 100, 200, -40, -41, 0.25, 0.5)}
    data = put(bytearray(4096), "<", fields | (more or {}))
    if version < 6:
        return bytes(put(data, "<", {1224: ("B", 1), 1233: ("4I", len(taps), 0, 0, 10_000)}))
    groups = groups or [[(0, len(taps), 0, 0, 10_000)]]
    taps = np.broadcast_to(np.asarray(taps, "<c8"), (len(groups), np.shape(taps)[-1]))
    counts = (f"{len(groups)}B", *map(len, groups))
    stated = {0: ("BII", len(groups), taps.shape[1], waveform), 145: ("d", 1e6), 153: counts}
    data += put(bytearray(512), "<", stated)
    for filters, own in zip(groups, taps, strict=True):
        data += b"".join(put(bytearray(64), "<", {4: ("5I", *record)}) for record in filters)
        data += own.tobytes() + bytes(4 * len(own))
    return bytes(data)


def radarkit_pulse(number, samples, long=True, marker=33, more=None):
    count = samples.shape[1]
    fields = {0: ("Q", number), 32: ("2I", count, count), 48: ("2q", 1_700_000_000, 1000 * number)}
    fields |= {44 if long else 40: ("I", marker), 88 if long else 86: ("3f", 150, 0.5, number / 64)}
    return (
        bytes(put(bytearray(192 if long else 106), "<", fields | (more or {}))) + samples.tobytes()
    )

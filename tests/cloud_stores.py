"""A loopback object store that counts bytes, and stores of many terabytes that it makes up.

It answers reads as S3, as Google Cloud Storage and as a web server.
The stores are laid out as ICON's on HEALPix and as ARCO-ERA5. Their values are made up: within
each block, a pattern of +1 and -1 gives a subgrid flux that is known exactly.
"""

import json
import re
import threading
from collections.abc import Callable
from contextlib import contextmanager
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote, urlsplit

import healpix
import numpy as np

BUCKET = "bucket"


@dataclass
class Array:
    dims: tuple
    attrs: dict
    values: Callable
    """Of the indices along each dimension, which broadcast against each other."""
    dtype: str = "<f4"


@dataclass
class Store:
    """Zarr 2, with consolidated metadata and no compression."""

    sizes: dict
    chunks: dict
    arrays: dict
    attrs: dict = field(default_factory=dict)

    def chunk_shape(self, array):
        whole = len(array.dims) == 1
        return [self.sizes[d] if whole else self.chunks.get(d, self.sizes[d]) for d in array.dims]

    @property
    def terabytes(self):
        shapes = ([self.sizes[dim] for dim in array.dims] for array in self.arrays.values())
        return sum(4 * np.prod(shape, dtype=float) for shape in shapes) / 1e12

    def metadata(self):
        entries = {".zgroup": {"zarr_format": 2}, ".zattrs": self.attrs}
        for name, array in self.arrays.items():
            entries[f"{name}/.zattrs"] = array.attrs | {"_ARRAY_DIMENSIONS": array.dims}
            entries[f"{name}/.zarray"] = dict.fromkeys(("compressor", "filters", "fill_value")) | {
                "shape": [self.sizes[dim] for dim in array.dims],
                "chunks": self.chunk_shape(array),
                "dtype": array.dtype,
                "order": "C",
                "zarr_format": 2,
            }
        return entries | {".zmetadata": {"metadata": entries, "zarr_consolidated_format": 1}}

    def get(self, key):
        if key.rpartition("/")[2].startswith(".") or key.endswith("zarr.json"):
            entry = self.metadata().get(key)
            return None if entry is None else json.dumps(entry).encode()
        name, _, index = key.partition("/")
        if not index:
            return None
        array = self.arrays[name]
        shape = self.chunk_shape(array)
        spans = (int(i) * n + np.arange(n) for i, n in zip(index.split("."), shape, strict=True))
        values = np.asarray(array.values(*np.ix_(*spans)), array.dtype)
        return np.broadcast_to(values, shape).tobytes()


def _profile(dims, units, standard_name, values, **attrs):
    return Array(dims, {"units": units, "standard_name": standard_name, **attrs}, values)


def amplitude(time, level, latitude):
    """Of the pattern in the eastward wind, in m/s. `time` and `level` are indices."""
    return 1 + time % 4 + level / 8 + latitude / 100


def icon(zoom, factor, chunks, levels=(3e4, 5e4, 8.5e4)):
    """Six-hourly from 2020-01-01 for 14 months. `wa` is 0.5 m/s times the pattern."""
    nside, dims, pressure = 2**zoom, ("time", "pressure", "cell"), np.array(levels)

    def pattern(cell):
        return 1 - 2 * (cell % 2)

    def wind(time, level, cell):
        latitude = healpix.pix2ang(nside // factor, cell // factor**2, nest=True, lonlat=True)[1]
        return 10 + amplitude(time, level, latitude) * pattern(cell)

    fields = {
        "ua": ("m s-1", "eastward_wind", wind),
        "va": ("m s-1", "northward_wind", lambda time, level, cell: 2),
        "wa": ("m s-1", "upward_air_velocity", lambda time, level, cell: 0.5 * pattern(cell)),
        "ta": ("K", "air_temperature", lambda time, level, cell: 280),
        "hus": ("kg kg-1", "specific_humidity", lambda time, level, cell: 2**-8),
        "hur": ("1", "relative_humidity", lambda time, level, cell: 0.5),
    }
    grid = {"grid_mapping_name": "healpix", "healpix_nside": nside, "healpix_order": "nest"}
    return Store(
        {"time": 1700, "pressure": len(levels), "cell": 12 * nside**2, "crs": 1},
        dict(zip(dims, chunks, strict=True)),
        {name: _profile(dims, *parts, grid_mapping="crs") for name, parts in fields.items()}
        | {
            "crs": Array(("crs",), grid, lambda index: np.nan),
            "pressure": _profile(("pressure",), "Pa", "air_pressure", pressure.__getitem__),
            "time": Array(
                ("time",),
                {"units": "seconds since 2020-01-01", "calendar": "proleptic_gregorian"},
                lambda time: 21600 * time,
                "<i8",
            ),
        },
    )


def arco(spacing, levels=(300, 500, 850)):
    """Hourly from 1900 to 2050, north first, one hour a chunk. Omega is -0.25 Pa/s times the
    pattern. As in the real store, the time axis runs beyond the data at both ends."""
    dims, hpa = ("time", "level", "latitude", "longitude"), np.array(levels)
    surface = ("time", *dims[2:])

    def wind(time, level, y, x):
        return 10 + amplitude(time, level, 0) * (1 - 2 * (x % 2))

    arrays = {
        "u_component_of_wind": _profile(dims, "m s**-1", "eastward_wind", wind),
        "v_component_of_wind": _profile(dims, "m s**-1", "northward_wind", lambda *at: 2),
        "vertical_velocity": _profile(
            dims,
            "Pa s**-1",
            "lagrangian_tendency_of_air_pressure",
            lambda time, level, y, x: 0.5 * (x % 2) - 0.25,
        ),
        "temperature": _profile(dims, "K", "air_temperature", lambda *at: 280),
        "specific_humidity": _profile(dims, "kg kg**-1", "specific_humidity", lambda *at: 2**-8),
        "potential_vorticity": Array(dims, {"units": "K m**2 kg**-1 s**-1"}, lambda *at: 1),
        "2m_temperature": Array(surface, {"units": "K"}, lambda *at: 290),
        "surface_pressure": _profile(surface, "Pa", "surface_air_pressure", lambda *at: 1e5),
        "level": Array(dims[1:2], {"units": "Hectopascal(hPa)"}, hpa.__getitem__, "<i8"),
        "latitude": Array(dims[2:3], {"units": "degrees_north"}, lambda y: 90 - spacing * y),
        "longitude": Array(dims[3:], {"units": "degrees_east"}, lambda x: spacing * x),
        "time": Array(
            dims[:1],
            {"units": "hours since 1900-01-01 00:00:00", "calendar": "proleptic_gregorian"},
            lambda time: time,
            "<i8",
        ),
    }
    sizes = (1323648, len(levels), round(180 / spacing) + 1, round(360 / spacing))
    valid = {"valid_time_start": "1940-01-01", "valid_time_stop": "2024-12-31"}
    return Store(dict(zip(dims, sizes, strict=True)), {"time": 1}, arrays, valid)


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_GET(self):
        server, path = self.server, unquote(urlsplit(self.path).path)
        google = re.fullmatch(f"(/download)?/storage/v1/b/{BUCKET}/o/(.*)", path)
        path = f"/{BUCKET}/{google[2]}" if google else path
        name, _, key = path.removeprefix(f"/{BUCKET}/").partition("/")
        body = server.stores[name].get(key) if name in server.stores else None
        status = 404 if body is None else server.faults.get(key, 200)
        if server.private and "Authorization" not in self.headers:
            status = 403
        elif path.rstrip("/") == f"/{BUCKET}":
            status, body = 200, b"<ListBucketResult><KeyCount>0</KeyCount></ListBucketResult>"
        elif google and body and not google[1]:
            body = json.dumps({"name": google[2], "size": len(body), "etag": "1"}).encode()
        body = body if status == 200 else b""
        if self.command == "GET" and body:
            server.served.append((key, len(body)))
        self.send_response(status)
        self.send_header("Content-Length", str(len(body)))
        self.send_header("ETag", '"1"')
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(body)

    do_HEAD = do_GET

    def log_message(self, *arguments):
        pass


class Server(ThreadingHTTPServer):
    """`served` has each key and its bytes. `faults` gives a key the status to answer with."""

    request_queue_size = 128

    def __init__(self, stores):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.stores, self.served, self.faults, self.private = stores, [], {}, False

    @property
    def environment(self):
        """Points every S3 client at this server, with made-up credentials."""
        return {
            "AWS_ENDPOINT_URL": f"http://127.0.0.1:{self.server_port}",
            "AWS_ACCESS_KEY_ID": "dummy",
            "AWS_SECRET_ACCESS_KEY": "dummy",
            "AWS_DEFAULT_REGION": "eu-west-1",
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_MAX_ATTEMPTS": "1",
        }

    def chunks(self, name):
        """The indices of the array's chunks that were served, with repeats."""
        keys = (key.partition("/") for key, _ in self.served)
        found = (index.split(".") for array, _, index in keys if array == name and index[0] != ".")
        return sorted(tuple(map(int, index)) for index in found)


@contextmanager
def serving(**stores):
    with Server(stores) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()

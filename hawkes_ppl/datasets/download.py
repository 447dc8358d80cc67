"""The published files: where they are, and their checksums."""

import os
from pathlib import Path

from hawkes_ppl.files import cache_folder

_GITHUB = "https://raw.githubusercontent.com"
_IGRAPH = f"{_GITHUB}/igraph/igraphdata/289b9c7bad9681c2789458b7be4a501820073c88/data"
_ZHOU = f"{_GITHUB}/zhoufeng6288/FSHawkesBeta/eca769137d32fb7c87ce354dc95287cb950f12d0"
_SHELTON = f"{_GITHUB}/cshelton/hawkesinf/c61815ab3a52503bb2255225749e8aafbcd3cb15/aaai18"
_EPINOW = f"{_GITHUB}/epiforecasts/EpiNow2/fbcddf8cfe7938e9bce3a56b454c2cb247116731/data"
_SURVEILLANCE = f"{_GITHUB}/cran/surveillance/75d7e2a6f44a97a322597fa90741938454a69c3f/data"

_FILES = {
    "example_confirmed.rda": (
        _EPINOW,
        "dfaacfcd1ef26f98df17312e27e09839e4abe28d994a2a9595d1a03f8e743328",
    ),
    "measlesWeserEms.RData": (
        _SURVEILLANCE,
        "addbd4055d3ef6f1c1dde3fe712424ef5d7fd2ab5ba9d276f899709cdb39c5c7",
    ),
    "enron.rda": (_IGRAPH, "68df616583a009c323131574c833f615443756087dda9a97e27a0ad8d658fd5a"),
    "icpsr.txt": (_SHELTON, "e2c1ca34c4107022e7d8bb60292b012353465f01f6fb07e7b864767d1afdaa23"),
    "INTC_test.csv": (_ZHOU, "c971e20efb4debbdb79d7129b692b01f8e06ac180eecf0e8d52bd13184b3669f"),
    "INTC_training.csv": (
        _ZHOU,
        "46f3893e0f82388a52173e2bbae83335f474ded9a9152ee505224264686ee350",
    ),
    "earthquake_test.csv": (
        _ZHOU,
        "efcde09d4c7098d14eade664074ebb77c0332646d3a013a8e0c2d0c938f2063d",
    ),
    "earthquake_training.csv": (
        _ZHOU,
        "61f22a9be402cba1951e9ed205a81717784ffe077cfcafdac515ca82bd52a007",
    ),
}


def fetch(name: str) -> Path:
    """Return the path of a published file whose checksum is right, downloading it if need be."""
    import pooch

    origin, checksum = _FILES[name]
    folder = os.environ.get("HAWKES_PPL_DATA")
    if folder:
        places = Path(folder, name), Path(folder, "upstream", name)
        local = next((path for path in places if path.is_file()), None)
        if local is None:
            raise FileNotFoundError(
                f"HAWKES_PPL_DATA is {folder}, which has no {name}. Put {origin}/{name} there, or "
                "unset the variable to download it."
            )
        if pooch.file_hash(str(local)) != checksum:
            raise OSError(f"{local} is not the published file. Replace it with {origin}/{name}.")
        return local
    address = f"{os.environ.get('HAWKES_PPL_MIRROR', origin).rstrip('/')}/{name}"
    cache = cache_folder()
    try:
        return Path(pooch.retrieve(address, checksum, fname=name, path=cache))
    except (OSError, ValueError) as error:
        cause = "its checksum is wrong" if "hash of downloaded" in str(error) else str(error)
        raise OSError(
            f"Could not download {address}: {cause}. Try again, or put the file in a folder and "
            "name that in HAWKES_PPL_DATA."
        ) from None

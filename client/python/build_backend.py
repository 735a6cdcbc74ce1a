"""Lets pip build the package with CMake (PEP 517).

It needs nothing from a package index where the system has pybind11, since hosts on an RDMA fabric
often have no route to one.
"""

import base64
import hashlib
import importlib.util
import io
import os
import pathlib
import re
import shutil
import subprocess
import sys
import sysconfig
import tarfile
import tempfile
import zipfile

ROOT = pathlib.Path(__file__).resolve().parents[2]
VERSION = re.findall(r"project\(leasekv VERSION (\S+)", (ROOT / "CMakeLists.txt").read_text())[0]
NAME = f"leasekv-{VERSION}"
METADATA = f"""Metadata-Version: 2.1
Name: leasekv
Version: {VERSION}
Summary: Client of a key-value store that is read with one-sided RDMA
License: Apache-2.0
Requires-Python: >=3.10
""".encode()
SOURCES = ["CMakeLists.txt", "LICENSE", "pyproject.toml", "cmake", "common", "proto", "client"]
PACKAGES = "g++ make cmake pkg-config libibverbs-dev librdmacm-dev libxxhash-dev libdlpack-dev" \
           " libcurl4-openssl-dev libssl-dev nlohmann-json3-dev pybind11-dev python3-dev"

Settings = dict[str, str] | None


def get_requires_for_build_wheel(config_settings: Settings = None) -> list[str]:
    needed = (2, 10) if sys.version_info < (3, 12) else (2, 13)
    header = pathlib.Path("/usr/include/pybind11/detail/common.h")
    text = header.read_text() if header.exists() else ""
    installed = tuple(map(int, re.findall(r"define PYBIND11_VERSION_M..OR (\d+)", text)))
    return [] if installed >= needed else ["pybind11>=2.13"]


def _compile(build: str) -> pathlib.Path:
    options = ["-DLEASEKV_BUILD_PROGRAMS=OFF", "-DLEASEKV_BUILD_PYTHON=ON",
               f"-DPython3_EXECUTABLE={sys.executable}"]
    if (pybind11 := importlib.util.find_spec("pybind11")) and pybind11.origin:
        options.append(f"-DCMAKE_PREFIX_PATH={os.path.dirname(pybind11.origin)}")
    configure = ["cmake", "-S", str(ROOT), "-B", build, *options]
    if not shutil.which("cmake") or subprocess.run(configure, check=False).returncode != 0:
        raise SystemExit(f"leasekv cannot be built here; on Debian: apt-get install {PACKAGES}")
    cores = str(len(os.sched_getaffinity(0)))
    subprocess.run(["cmake", "--build", build, "--parallel", cores], check=True)
    return pathlib.Path(build, "python", "leasekv")


def _record_line(path: str, content: bytes) -> str:
    digest = base64.urlsafe_b64encode(hashlib.sha256(content).digest()).decode().rstrip("=")
    return f"{path},sha256={digest},{len(content)}\n"


def build_wheel(wheel_directory: str, config_settings: Settings = None,
                metadata_directory: str | None = None) -> str:
    python = f"cp{sys.version_info.major}{sys.version_info.minor}"
    tag = f"{python}-{python}{sys.abiflags}-{re.sub('[-.]', '_', sysconfig.get_platform())}"
    with tempfile.TemporaryDirectory() as build:
        package = _compile(build)
        files = {str(file.relative_to(package.parent)): file.read_bytes()
                 for file in package.rglob("*") if file.is_file()}
    info = f"{NAME}.dist-info"
    files[f"{info}/METADATA"] = METADATA
    files[f"{info}/LICENSE"] = (ROOT / "LICENSE").read_bytes()
    files[f"{info}/WHEEL"] = (
        f"Wheel-Version: 1.0\nGenerator: leasekv\nRoot-Is-Purelib: false\nTag: {tag}\n".encode())
    record = "".join(_record_line(*file) for file in files.items()) + f"{info}/RECORD,,\n"
    files[f"{info}/RECORD"] = record.encode()

    name = f"{NAME}-{tag}.whl"
    with zipfile.ZipFile(os.path.join(wheel_directory, name), "w", zipfile.ZIP_DEFLATED) as wheel:
        for path, content in files.items():
            wheel.writestr(path, content)
    return name


def build_sdist(sdist_directory: str, config_settings: Settings = None) -> str:
    name = f"{NAME}.tar.gz"
    with tarfile.open(os.path.join(sdist_directory, name), "w:gz") as archive:
        for source in SOURCES:
            archive.add(ROOT / source, f"{NAME}/{source}",
                        filter=lambda entry: None if "__pycache__" in entry.name else entry)
        metadata = tarfile.TarInfo(f"{NAME}/PKG-INFO")
        metadata.size = len(METADATA)
        archive.addfile(metadata, io.BytesIO(METADATA))
    return name

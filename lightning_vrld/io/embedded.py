"""Real slices that come with matplotlib and pydicom, for runs with no data of their own."""

import gzip
import logging
from pathlib import Path

import numpy as np
from matplotlib import cbook
from pydicom.data import get_testdata_file

from lightning_vrld.core.slices import Array
from lightning_vrld.io.dicom import Dicom
from lightning_vrld.io.reader import Header, Reader

log = logging.getLogger(__name__)


class SampleHead(Reader[Array]):
    """Matplotlib's sagittal MRI slice: bare big-endian 16-bit values."""

    def _probe(self) -> Header:
        return Header(1, (256, 256))

    def _read(self, index: int) -> Array:
        with gzip.open(self.path) as file:
            return self.finite(np.frombuffer(file.read(), ">u2").reshape(256, 256))


def embedded(modality: str) -> Reader[Array]:
    """Return the embedded `mri` or `ct` slice, and say that it is in use."""
    log.info("No --data.path was given: using the embedded %s slice of a head.", modality.upper())
    if modality == "mri":
        path = cbook.get_sample_data("s1045.ima.gz", asfileobj=False)
        return SampleHead(Path(str(path)), name="embedded_mri")
    file = get_testdata_file("J2K_pixelrep_mismatch.dcm", download=False)
    return Dicom(Path(str(file)), name="embedded_ct")

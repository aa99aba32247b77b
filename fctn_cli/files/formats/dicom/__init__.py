"""DICOM series, through pydicom. They are only read.

Reference: DICOM PS3.3, C.7.6.2 (image plane), C.7.6.16 (functional groups) and C.11.1 (modality LUT).
"""

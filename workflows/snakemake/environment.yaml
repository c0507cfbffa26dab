# For --software-deployment-method conda. snpsel is installed from this checkout, whose
# place common.smk puts in SNPSEL_SOURCE.
channels: [conda-forge]
dependencies:
  - python >=3.11
  - pip
  - pip:
      - snpsel[mpich] @ ${SNPSEL_SOURCE}

# For --software-deployment-method conda. snpsel is installed from this checkout, whose
# place common.smk puts in SNPSEL_SOURCE.
channels: [conda-forge]
dependencies:
  - python >=3.11,<3.15  # The readers of .pgen and VCF have no wheels for later ones.
  - pip
  - pip:
      - snpsel[mpich] @ ${SNPSEL_SOURCE}

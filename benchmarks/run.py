"""Run the benchmarks, and write their tables and plot into docs/. Use an idle machine.

Needs ``pip install ".[benchmark]"``, R with TMB (Debian: r-cran-tmb), and CmdStan 2.36 or later
(conda-forge: cmdstan).
"""

import argparse

import areal
import communities
import comparisons
import daily_air
import families
import hard_models
import leaving_out
import long_series
import long_surveys
import products
import published
import published_fields
import scale
import solvers
import survey_index
import volumes
from isolation import in_new_process
from report import write_section

PAGES = {
    "performance.md": [
        comparisons.fit_peers,
        comparisons.sample_peers,
        comparisons.sample_sizes,
        long_surveys.survey_peers,
        long_surveys.long_surveys,
        long_series.million_latents,
        long_series.thirty_years,
        solvers.kernel_rates,
        leaving_out.loo_times,
        leaving_out.variogram_times,
        survey_index.survey_times,
        survey_index.million_cells,
        areal.areal_peers,
        areal.many_areas,
        products.large_interaction,
        communities.factor_rates,
        communities.many_species,
        volumes.borehole_peers,
        volumes.solid_meshing,
        scale.gradients,
        scale.meshing,
        scale.million,
        scale.setup,
        scale.steady_memory,
        families.families,
    ],
    "agreement.md": [
        published.pcod,
        published.spdetoy,
        hard_models.delta_gamma,
        survey_index.survey,
        survey_index.empty_year,
        published.gorillas,
        published_fields.dolphins,
        published.archipelago,
        published.piemonte,
        published_fields.piemonte_diffusion,
        daily_air.germany,
        leaving_out.loo_published,
        leaving_out.loo_stations,
        areal.scotland,
        areal.new_york,
        products.ohio,
        products.glasgow,
        products.jura,
        volumes.soil,
        published_fields.highways,
        published.modis,
    ],
    "accuracy.md": [solvers.both_solvers, leaving_out.loo_refits],
    "volumes.md": [volumes.volume_covariance],
}
NEED_DATA = {
    "survey_peers",
    "survey_times",
    "areal_peers",
    *(section.__name__ for section in PAGES["agreement.md"]),
}
SECTIONS = {section.__name__: (page, section) for page in PAGES for section in PAGES[page]}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; all by default")
    chosen = parser.parse_args().sections or list(SECTIONS)
    if unknown := set(chosen) - set(SECTIONS):
        parser.error(f"no such section: {', '.join(unknown)}")
    for name in chosen:
        page, section = SECTIONS[name]
        if name in NEED_DATA and published.DATA is None:
            print(f"Skipping {name}: set PYMC_SPDE_DATA to the folder of published data sets.")
        else:
            write_section(page, name, in_new_process(section))

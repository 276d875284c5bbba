"""The options of a first-level analysis."""

from dataclasses import dataclass

from ..errors import ExitCode, InputError
from .base import OPTIMIZING, NoEffectRule, Options, choice, file_option, option

TR_RANGE = (0.02, 30.0)  # seconds; outside it, the unit is surely wrong


@dataclass(frozen=True)
class TimingOptions(Options):
    """timing and events"""

    tr: float | None = option(
        None,
        "repetition time; by default a BOLD run's sidecar, else its header",
        within=TR_RANGE,
        metavar="SECONDS",
        common=("fit", "learn", "trials", "compare", "plan"),  # a BIDS dataset states it
        may_differ=True,
    )
    slice_time_ref: float | None = option(
        None,
        "when each volume is sampled, as a share of the TR; by default from the sidecar, else 0.5",
        within=(0, 1),
        metavar="FRACTION",
    )
    high_pass: float | None = option(
        None,
        "cut-off of the cosine drift, or 0 for none; by default 128, but none for a ready "
        "design, an infusion, or confounds that bring their own cosines",
        metavar="SECONDS",
    )
    time_units: str = choice("secs scans", "unit of the onsets and durations", may_differ=True)
    onset_shift: float = option(
        0.0,
        "add this to every onset, such as the length of the dummy scans where onsets count from "
        "after them",
        within=(-1e6, 1e6),
        metavar="SECONDS",
    )
    cut_volumes: str | None = option(
        None,
        "where a run is shorter than its raw run: whether its first or its last volumes were cut",
        str,
        choices=("start", "end"),
    )
    run_starts: tuple[int, ...] = option(
        (),
        "where a file joins several runs: the first volume of each, counting from 0. Each then has "
        "its own baseline and drift",
        int,
        count="+",
        metavar="VOLUME",
        may_differ=True,
    )
    timing_format: str = choice(
        "auto fsl afni afni-am2",
        "how to read timing files with no header; 'afni-am2' makes AFNI's amplitudes modulators",
        may_differ=True,
    )
    event_duration: float | None = option(
        None, "the duration of AFNI's events that have none; by default 0", metavar="SECONDS"
    )
    condition_column: str | None = option(
        None,
        "events column that names the conditions; by default trial_type",
        str,
        metavar="NAME",
        idle=NoEffectRule.WITH_A_MODEL,
    )
    ignore_conditions: tuple[str, ...] = option(
        (),
        "conditions to leave unmodelled",
        str,
        count="+",
        metavar="NAME",
        idle=NoEffectRule.WITH_A_MODEL,
    )
    amplitude_column: str | None = option(
        None,
        "events column that scales each event; by default 'amplitude' or 'modulation' if there "
        "is one, and 'none' for no scaling",
        str,
        metavar="NAME",
        idle=NoEffectRule.IN_TRIALS | NoEffectRule.WITH_A_MODEL,
    )
    modulators: tuple[str, ...] = option(
        (),
        "events columns, as COLUMN or CONDITION:COLUMN, that each add a centred regressor "
        "named CONDITION_x_COLUMN",
        str,
        count="+",
        metavar="COLUMN",
        idle=NoEffectRule.IN_TRIALS | NoEffectRule.WITH_A_MODEL,
    )
    response_time: str | None = option(
        None,
        "events column of response times; adds one regressor, for all trials that have a value, "
        "whose durations are that column's",
        str,
        metavar="COLUMN",
        idle=NoEffectRule.IN_TRIALS | NoEffectRule.WITH_A_MODEL,
    )
    orthogonalize: bool = option(
        False,
        "orthogonalise each modulator against those before it",
        bool,
        idle=NoEffectRule.IN_TRIALS,
    )


@dataclass(frozen=True)
class ConfoundOptions(Options):
    """confounds and censoring"""

    confound_columns: tuple[str, ...] = option(
        (),
        "confounds to use, by name or by a pattern such as 'rot_*'",
        str,
        count="+",
        metavar="NAME",
        common=("fit", "learn", "trials", "compare"),  # fMRIPrep's motion parameters are known
    )
    extra_confounds: tuple[str, ...] = option(
        (),
        "also use every column of the tables beside the confounds that have this desc, such as "
        "'rejected'",
        str,
        count="+",
        metavar="DESC",
    )
    confound_strategy: str = choice(
        "auto none motion motion24 simple compcor full",
        "a named set of confounds; 'auto' takes the columns named, else the six motion "
        "parameters, else every column",
    )
    fd_threshold: float | None = option(
        None,
        "censor volumes with framewise displacement above this",
        metavar="MM",
        common=("fit", "bids"),
    )
    dvars_threshold: float | None = option(
        None, "censor volumes whose standardised DVARS is above this", metavar="VALUE"
    )
    dummy_scans: int | None = option(
        None,
        "censor this many volumes at the start; by default those marked as not in steady state",
        int,
        metavar="N",
    )
    censor_last: int = option(0, "censor this many volumes at the end", int, metavar="N")
    censor_before: int = option(
        0, "also censor this many volumes before each spike", int, metavar="N"
    )
    censor_after: int = option(0, "and this many after it", int, metavar="N")
    motion_format: str = choice(
        "auto spm fsl afni hcp",
        "the order and unit of motion parameters; by default from the file's header, name or sizes",
        may_differ=True,
    )

    @property
    def needs_a_table(self) -> bool:
        """Whether these options ask for anything that only a confounds table can give."""
        has_columns = bool(self.confound_columns or self.extra_confounds)
        has_strategy = self.confound_strategy not in ("auto", "none")
        has_threshold = self.fd_threshold is not None or self.dvars_threshold is not None
        return has_columns or has_strategy or has_threshold


@dataclass(frozen=True)
class BasisOptions(Options):
    """other regressors"""

    hrf: str = choice(
        "canonical derivative dispersion fir",
        "basis for --method canonical: the HRF alone, with its time derivative, with both "
        "derivatives, or one bin a volume",
        methods=("canonical",),
    )
    fir_length: float = option(24.0, "length of the FIR basis", within=(1, 120), metavar="SECONDS")
    infusion: tuple[float, float] | None = option(
        None,
        "model a drug infusion in place of events: a ramp with this start and rise time, "
        "in seconds. The default method needs --infusion-delays too",
        count=2,
        metavar=("START", "RISE"),
        methods=("optimized", "canonical"),
        may_differ=True,
    )
    infusion_delays: tuple[float, float] | None = option(
        None,
        "the range of delays, in seconds, that the response to the infusion may have",
        count=2,
        metavar=("MIN", "MAX"),
    )
    drift_order: int = option(
        1, "order of the polynomial drift beside an infusion", int, within=(0, 6), metavar="N"
    )


@dataclass(frozen=True)
class MethodOptions(Options):
    """method"""

    method: str = choice(
        "optimized canonical local adaptive hybrid",
        "'optimized' is robust to the response's shape; 'canonical' assumes the usual HRF; 'local' "
        "learns a response for each location from held-out data, and 'adaptive' one for all; "
        "'hybrid' is robust around that one",
        common=True,
    )


@dataclass(frozen=True)
class DataOptions(Options):
    """data"""

    smoothing_fwhm: float | tuple[float, float, float] = option(
        0.0,
        "Gaussian smoothing, in volumes or along --surface; or a width for each axis of the file",
        per_axis=True,
        within=(0, 50),
        metavar="MM",
        common=True,
    )
    surface: tuple[str, ...] = option(
        (),
        "for surface data, a GIFTI or FreeSurfer mesh for each hemisphere",
        str,
        count="+",
        is_file=True,
        metavar="MESH",
        may_differ=True,
    )
    atlas: str | None = file_option(
        "a label image; average within each region first, and write tables"
    )
    auto_mask: str = choice(
        "bright brain",
        "without a mask, analyse all bright voxels, or the brain alone, which leaves out the scalp "
        "and the eyes",
    )
    scaling: str = choice("percent none", "express data as percent of each voxel's mean, or not")


@dataclass(frozen=True)
class NoiseOptions(Options):
    """noise"""

    noise_model: str = choice(
        "spectral arma11 ar1 ols",
        "each voxel's serial correlation: a spectrum for any TR, ARMA(1,1), AR(1) or none",
    )
    volume_weights: str | None = option(
        None,
        "'auto' gives noisy volumes less weight, and 'none' weights all alike; by default auto, "
        "but none with --noise-model ols",
        str,
        choices=("auto", "none"),
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.volume_weights is None:
            object.__setattr__(self, "volume_weights", self._usual_weights)

    @property
    def _usual_weights(self) -> str:
        """The default of `volume_weights`, which depends on the noise model."""
        if self.noise_model == "ols":
            return "none"
        return "auto"

    def changed(self) -> list[str]:
        """The names of the changed options. The weights that the model implies do not count."""
        names = super().changed()
        if self.volume_weights == self._usual_weights:
            names.remove("volume_weights")
        return names


@dataclass(frozen=True)
class CombineOptions(Options):
    """combining runs"""

    run_weights: str = choice(
        "equal precision",
        "average a subject's runs equally, as SPM and nilearn do, or by precision, as FEAT does",
    )
    write_covariance: bool = option(
        False,
        "write the covariance of each run's t contrasts; a model that combines them implies it",
        bool,
        may_differ=True,
    )


@dataclass(frozen=True)
class DenoiseOptions(Options):
    """noise regressors"""

    denoise: str | None = option(
        None,
        "add this many noise regressors from voxels that do not respond; 'auto' chooses their "
        "number on held-out runs, or on a lone run's halves, and may choose none",
        str,
        metavar="auto|N",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.denoise not in (None, "auto") and not str(self.denoise).isdecimal():
            message = f"--denoise must be 'auto' or a whole number; it is {self.denoise!r}."
            raise InputError(message, ExitCode.USAGE)

    @property
    def is_on(self) -> bool:
        """Whether noise regressors are to be sought."""
        if self.denoise == "auto":
            return True
        count = int(self.denoise or 0)
        return count != 0


@dataclass(frozen=True)
class FamilyOptions(Options):
    """optimized design"""

    snr: float | None = option(
        None,
        "one trial's peak over the noise SD; higher values trade more variance for less bias. "
        "By default the trade suits an effect that one run just detects, within --keep-z",
        within=(0.001, 1000),
        methods=OPTIMIZING,
    )
    keep_z: float = option(
        0.975,
        "the least share of z that a contrast keeps when the response is the expected one",
        within=(0.1, 0.999),
        metavar="SHARE",
        methods=OPTIMIZING,
    )
    hrf_family: str = choice(
        "double-gamma half-cosine", "responses to be robust to", methods=("optimized",)
    )
    hrf_spread: float = option(
        1.5,
        "SD of the family's time to peak",
        within=(0, 10),
        metavar="SECONDS",
        methods=OPTIMIZING,
    )
    hrf_table: str | None = file_option(
        "your own family: a table with a 'time' column in seconds and one column a response",
        methods=("optimized",),
    )
    design_autocorrelation: float | None = option(
        None,
        "the AR(1) coefficient to optimise for; by default the run's own, or 0.3 where a design "
        "is made without data",
        within=(-0.9, 0.99),
        metavar="RHO",
        methods=OPTIMIZING,
    )
    added_columns: int = option(
        2,
        "most columns to add for each condition",
        int,
        within=(1, 20),
        metavar="N",
        methods=OPTIMIZING,
    )


@dataclass(frozen=True)
class ClusterOptions(Options):
    """cluster tables"""

    peak_atlas: str | None = file_option(
        "a label image that names the region of each peak", may_differ=True
    )


@dataclass(frozen=True)
class ExportOptions(Options):
    """export"""

    export: tuple[str, ...] = option(
        (),
        "also write a .feat folder for each run, or con and spmT images for SPM",
        str,
        choices=("feat", "spm"),
        count="+",
        may_differ=True,
    )
    write_residuals: bool = option(
        False, "also write each run's residual series", bool, may_differ=True
    )


# The groups that describe a run: its timing, events, confounds and regressors.
RUN_OPTIONS = (TimingOptions, ConfoundOptions, BasisOptions)

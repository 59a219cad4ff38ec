"""The settings as keywords, which editors complete.

docs/generate.py writes this file from the code. Run `make docs` after a change there.
"""

from typing import Any, TypedDict


class ReadingKeywords(TypedDict, total=False):
    dataset: Any
    """Name of the frames, the trace or the matrix in an HDF5, Zarr, .mat or .npz file. For a folder, a pattern such as
    'scan_*.tif'.
    """
    separator: str | None
    """What separates the cells of a text table: comma, semicolon, tab, space or bar. Default: detected."""
    decimal: str | None
    """The decimal mark of a text table: point or comma. Default: detected."""
    energy: Any
    """Photon energy, such as 8.8keV."""
    wavelength: Any
    """Wavelength, such as 0.14nm, in place of the energy."""
    distance: Any
    """Distance from the sample to the detector."""
    detector_pixel: Any
    """Size of a detector pixel. Give Y,X if it is not square."""
    pixel_size: Any
    """Size of an object pixel, in place of the wavelength, distance and detector pixel in the far field."""
    near_field: bool | None
    """Treat the detector as being in the near field. Default: the file's word, or else far."""
    focus_distance: Any
    """Distance from the focus to the sample, for a near-field cone beam."""
    positions: Any
    """File with the probe's position (y, x) for each frame. FILE:Y,X names two arrays or columns in it."""
    position_unit: Any
    """Unit of the positions: pixel, m, mm, um, nm or A."""
    scan_shape: Any
    """Numbers of rows and columns in a raster scan. Default: those of a 4-D array of frames."""
    scan_step: Any
    """Step of a raster scan, in place of --positions. Give Y,X if the two steps differ."""
    rotation: Any
    """Rotation of the scan against the detector, from x towards y, such as 85deg."""
    voltage: Any
    """Accelerating voltage of an electron beam, such as 300kV, in place of the energy."""
    angular_pixel: Any
    """Angle per detector pixel, such as 0.8mrad, in place of its size and distance."""
    convergence_angle: Any
    """Convergence semi-angle, such as 20mrad. With the bright-field disc, it gives the angle per pixel."""
    defocus: Any
    """Distance along the beam from the focus to the sample. Positive is overfocus."""
    mask: Any
    """File with the detector mask, which is true or 1 where a pixel is usable."""
    dark: Any
    """Dark signal to subtract: a file or folder of frames taken with no beam, or one number."""
    flat: Any
    """Flat field to divide by: a file or folder of frames of even light, less their dark signal."""
    saturation: Any
    """Leave out the values that reach this count. With inf, even clipped ones are kept."""
    centred: bool | None
    """Whether zero frequency is in the middle of the frames, and not at [0, 0]. Default: detected."""
    beam_centre: Any
    """Pixel of the direct beam, counted from 0, or the word middle. Default: the file's, unless it is clearly off."""
    crop: Any
    """Crop the frames to this width around the beam. Give Y,X for a rectangle."""
    bin: Any
    """Add up blocks of N x N pixels, after cropping."""
    geometry: Any
    """The nonlinear process: shg, pg, tg, sd, thg, xfrog, or xfrog-pg (gated by a known pulse's intensity). Default:
    shg.
    """
    gate: Any
    """The known pulse of XFROG, as a five-column file or an earlier result."""
    gate_wavelength: Any
    """Centre wavelength of XFROG's known pulse, from which that of the unknown one follows."""
    trace_mask: Any
    """File with a mask (delay, colour) that is true or 1 where a pixel is usable."""
    delays: Any
    """File or FILE:NAME with the delays, or with the positions of the delay stage."""
    wavelengths: Any
    """File or FILE:NAME with the signal's wavelengths."""
    frequencies: Any
    """File or FILE:NAME with the signal's frequencies."""
    delay_step: Any
    """Spacing of evenly spaced delays, such as 5fs."""
    wavelength_step: Any
    """Spacing of evenly spaced wavelengths. It is negative if they fall."""
    frequency_step: Any
    """Spacing of evenly spaced frequencies, such as 0.5THz. It is negative if they fall."""
    centre_wavelength: Any
    """The signal's wavelength at index n//2 of n evenly spaced wavelengths or frequencies."""
    delay_unit: Any
    """Unit of the listed delays: fs or ps, or mm or um for a stage."""
    passes: Any
    """How often the beam travels a delay that is listed as a length: 2 for a stage, 1 for an optical path. Default: by
    the file's heading, or 2.
    """
    spectral_unit: Any
    """Unit of the listed wavelengths or frequencies: nm, um, THz or rad/fs."""
    delay_axis: str | None
    """Whether the delays are the file's rows or its columns. Default: detected."""
    numerical_aperture: Any
    """That of the objective, such as 0.1."""
    magnification: Any
    """That of the microscope. With --detector-pixel, it gives the camera's pixel at the sample."""
    led_pitch: Any
    """Spacing of the LEDs in the array, such as 4mm."""
    led_height: Any
    """Distance from the LED array to the sample."""
    led_order: str | None
    """The order in which the LEDs were lit: spiral (from the middle, +x and then +y), rows or snake."""
    led_shape: Any
    """Numbers of rows and columns of the lit LEDs. Default: a square."""
    led_positions: Any
    """File with each image's LED position (y, x) from the axis, in place of the pitch and the order."""
    amplitudes: bool | None
    """The images hold amplitudes, and are squared when they are read."""


class RunKeywords(ReadingKeywords, total=False):
    method: Any
    """The algorithm. Default: auto for scans, multistart for traces."""
    epochs: Any
    """Make exactly this many passes over the data. Default: run until converged."""
    seed: Any
    """Seed for all random choices. Default: 0."""
    tiles: Any
    """Split the data into this many parts, which are solved in parallel. Default: chosen from the data's size."""
    modes: Any
    """Number of incoherent probe modes. Default: as many as the data support."""
    probe: Any
    """Start from this probe: an array file or an earlier result."""
    object: Any
    """Start from this object: an earlier result of the scan, or an array file."""
    refine_probe: bool | None
    """Fit the probe. Turn it off if the probe is known. Default: yes."""
    warm_up: bool | None
    """First refine the probe on a patch of the scan, and start the phase from the data. Default: yes."""
    probe_size: Any
    """The probe is zero outside this many pixels: the frames are oversampled."""
    flat_probe: bool | None
    """The probe's amplitude is the same everywhere."""
    boundary: str | None
    """What lies beyond the object's edge: periodic or bright-field. Default: nothing is assumed."""
    object_shape: Any
    """With --boundary: the object's size in pixels, from position 0."""
    boundary_value: Any
    """The object's value in a bright-field boundary. Default: 1."""
    schedule: str | None
    """How Douglas-Rachford methods alternate between object and probe: one-step (the default) or inner-loops."""
    restart_loops: bool | None
    """Start each inner loop from the modelled field."""
    stages: Any
    """Methods to run in turn, each with its epochs, as in drs:50,rpie."""
    backend: str | None
    """The code that computes: array (runs every model, on either device), lanes (fast, CPU) or cuda. Default: auto, the
    fastest that supports the model.
    """
    tolerance: Any
    """Expert: converged when the last quarter of the epochs lowers the residual by less than this share. Default: 0.025
    for plain rpie, else 0.01.
    """
    object_step: Any
    """Expert: the object's step in the PIE methods; alpha in Maiden and Rodenburg (2009). Default: 0.8 for rpie, 1 for
    epie.
    """
    probe_step: Any
    """Expert: the probe's step for each frame; beta in Maiden and Rodenburg (2009). Default: it shrinks with the frames
    in a tile.
    """
    alpha: Any
    """Expert: the regularisation of rPIE in Maiden, Johnson and Li (2017). Default: 0.25 for rpie, 1 for epie."""
    momentum: Any
    """Expert: the share of each epoch's change that the PIE methods add once more. Default: 0.6 to 0.85 for rpie, 0 for
    epie.
    """
    coarse_correction: bool | None
    """Expert: correct the phase's low frequencies from the frames' centres of mass. Default: for far-field rpie."""
    noise: Any
    """The noise model: amplitude or poisson. Default: auto, which is poisson for the methods auto and ml."""
    refine_positions: bool | None
    """Fit each frame's position. Default: if a trial shows that it helps."""
    fit_flux: bool | None
    """Fit each frame's flux. Default: if a trial shows that it helps."""
    fit_background: bool | None
    """Fit a background that all frames share. Default: if a trial shows that it helps."""
    probe_variation: Any
    """Let the probe vary from frame to frame by this many components. Default: 3 if a trial shows that it helps."""
    limit_aperture: bool | None
    """The probe has no light outside its lens's aperture. Default: if the data allow it."""
    smoothness_prior: bool | None
    """Damp the finest detail of the object, as far as noise has drowned it. Default: if the frames are noisy."""
    keep_frames: bool | None
    """Keep dead and outlying frames."""
    orientation: Any
    """How to map the positions: 4 swaps y and x, 2 flips y, 1 flips x; add them. Default: found from the data."""
    turn: Any
    """After --orientation, rotate the positions from x towards y, as in 5deg."""
    find_rotation: bool | None
    """Search for the scan's rotation. Default: yes; with rpie, only for electrons."""
    slices: Any
    """Model a thick sample as this many slices. Default: 1."""
    thickness: Any
    """The sample's thickness. Slices lie thickness / slices apart."""
    phase_only: bool | None
    """The object's amplitude is 1. Default: at a low dose, if the data allow it."""
    amplitude_bounds: Any
    """Keep the object's amplitude between these bounds."""
    probe_support: Any
    """The probe is zero outside a disc this many windows wide."""
    total_variation: Any
    """The weight of a penalty that smooths the object and keeps its edges; try 0.05."""
    resolution: bool | None
    """Measure the resolution, by Fourier ring correlation of two half scans."""
    rho: Any
    """Relaxation parameter of drs and poisson-drs, or auto to derive it from the spectral gap. Default: 1."""
    beta: Any
    """Relaxation parameter of raar (default: 0.9), or the scale of the mirror map in mirror descent."""
    step: Any
    """Step size, as a multiple of the safe default."""
    decay: Any
    """Shrink the steps over time: step t is divided by (1 + t)^(1/2 + X)."""
    smoothing: Any
    """Smooth the amplitude loss by adding this intensity under its square roots."""
    draws: Any
    """Number of blocks of data that saf draws for each step."""
    probabilities: Any
    """How often saf draws each block: uniform, norm (the default), or one number for each block."""
    grid: Any
    """Number of points in time and in frequency. Default: from the signal's extent."""
    time_step: Any
    """Time step of the grid. Default: from the signal's extent."""
    zero_delay: Any
    """Where the pulses overlap, on the file's delay axis. Default: fitted."""
    signal_centre: Any
    """The signal's frequency in the middle of the grid, such as 750THz. Default: its centroid."""
    subtract: str | None
    """Background to subtract: edges (the spectrum at the outermost delays), constant or none. Default: chosen from the
    trace.
    """
    full_scale: Any
    """Mask pixels as saturated from this count up; inf masks none. Default: the highest count, if it repeats."""
    measured_spectrum: Any
    """File with the pulse's spectrum (wavelength, intensity), to check the trace against and to correct it by."""
    spectral_response: str | None
    """The efficiency of crystal and spectrometer against colour: fit it, or take it as flat. Default: from --measured-
    spectrum, or else fitted if the trace calls for it.
    """
    pulse_energy: Any
    """The energy of one pulse, such as 2.5uJ, from which its peak power follows."""
    bootstrap: Any
    """Estimate uncertainties from this many fits to resampled pixels."""
    sampling: str | None
    """What one step of bsga fits: rows (one delay, the default) or samples (N random pixels, as in its paper)."""
    initial: Any
    """First guess: spectral, marginal, or a pulse (five-column file or earlier result)."""
    sparsity: Any
    """The most nonzero entries that swf may give the signal. Default: the square root of the number of unknowns."""
    real_signal: bool | None
    """Look for a real signal. Default: only if the matrix is real."""
    start: Any
    """The first estimate of the signal: spectral (the default), random, an array file or an earlier result."""
    restarts: Any
    """How often to start again from another estimate if the measurements are not fitted. Default: 5."""
    fit_tolerance: Any
    """The largest residual that counts as fitted. Set it just above the noise. Default: 0.05."""
    blocks: Any
    """The number of blocks of rows that saf draws from. Default: 16."""
    patch_size: Any
    """Cut a wide field into patches of this many camera pixels. Default: 128, unless the field is below 200."""
    threads: Any
    """Number of threads in this process, or in each worker. Default: all cores."""
    workers: Any
    """Start a local Dask cluster with this many processes."""
    scheduler: Any
    """Use the Dask cluster at this address."""
    device: str | None
    """Compute on the cpu (the default) or the gpu."""
    memory_limit: Any
    """Memory that each process may use, such as 8GB. Data that do not fit are streamed."""
    resume: bool | None
    """Continue from the output's checkpoint. A finished result runs on to --epochs, or until it converges."""
    checkpoint_every: Any
    """Time between checkpoints, in seconds or with a unit, such as 10min. Default: 60."""
    follow: bool | None
    """Show a scan while it is being written, and reconstruct it when it ends."""
    follow_timeout: Any
    """With --follow, the scan has ended when no frame has come for this long. Default: 60."""
    overwrite: bool | None
    """Replace an existing output."""

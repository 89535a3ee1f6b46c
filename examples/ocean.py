"""Write three months of a made-up ocean as netCDF, for the manual's commands: output/*.nc and march.nc."""

from pathlib import Path

import numpy as np
import xarray as xr

days = np.arange("2024-01-01", "2024-04-01", dtype="datetime64[D]")
lat, lon = np.linspace(-60, 60, 48), np.linspace(0, 360, 96, endpoint=False)
t, y, x = np.ix_(np.arange(len(days)), np.radians(lat), np.radians(lon))
eddies = np.sin(7 * x - 0.2 * t + 2 * np.sin(5 * y)) * np.cos(9 * y + 0.1 * t + np.sin(3 * x))
land = np.where(np.hypot(x - 2, 2 * y - 0.3) < 0.7, np.nan, 0)
showers = np.cos(y) ** 4 * np.sin(11 * x + 0.9 * t + 3 * np.sin(4 * y)) * np.sin(13 * y - 0.7 * t + 2 * np.cos(5 * x))
dims = ("time", "lat", "lon")
ocean = xr.Dataset(
    {
        "temperature": (dims, np.float32(28 * np.cos(y) ** 3 + 2 * eddies + land), {"units": "degC"}),
        "salt": (dims, np.float32(35 + 4 * np.sin(2 * y) * np.cos(x) - 0.5 * eddies + land), {"units": "g/kg"}),
        "rain": (dims, np.float32(4e-7 * np.maximum(showers, 0) ** 3), {"units": "m/s"}),
    },
    coords={"time": days.astype("datetime64[ns]"), "lat": lat, "lon": lon},
)

Path("output").mkdir(exist_ok=True)
for month, path in {"01": "output/january.nc", "02": "output/february.nc", "03": "march.nc"}.items():
    ocean.sel(time=f"2024-{month}").to_netcdf(path)

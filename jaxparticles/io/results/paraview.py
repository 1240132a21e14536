"""A result as VTK's polygonal data, for ParaView. Only this module of `results` needs VTK."""

from pathlib import Path
from typing import Any

import numpy as np
from vtkmodules.util.numpy_support import numpy_to_vtk
from vtkmodules.util.vtkAlgorithm import VTKPythonAlgorithmBase
from vtkmodules.vtkCommonCore import VTK_TYPE_INT64, vtkInformation, vtkInformationVector, vtkPoints
from vtkmodules.vtkCommonDataModel import vtkCellArray, vtkPolyData
from vtkmodules.vtkCommonExecutionModel import vtkStreamingDemandDrivenPipeline as Pipeline
from vtkmodules.vtkIOHDF import vtkHDFWriter
from vtkmodules.vtkIOXML import vtkXMLPolyDataWriter

from jaxparticles.solver.result import Result
from jaxparticles.solver.variables import columns_in

_STOP = -1  # in place of the number of a save
_MOTION = ("velocity", "slip", "spin")
_CONSTANT = ("radius", "density", "status", "wall")
_OWN = (*_MOTION, *_CONSTANT, "particle", "time", "stopped")


def _along_tracks(result: Result) -> dict[str, np.ndarray]:
    """A record is named as in a result file, since VTKHDF allows no dot in a name."""
    found = {name: np.asarray(getattr(result, name)) for name in _MOTION}
    firsts = {key: one for key, one in columns_in(result.recorded).items() if not any(one.place)}
    for key, column in firsts.items():
        name = key.removesuffix(column.label.replace(" ", "_"))
        while name in found or name in _OWN or (name == "species" and result.species is not None):
            name = f"recorded_{name}"
        found[name] = np.asarray(result.recorded[column.name])
    return found


def _cells(points: np.ndarray, lengths: np.ndarray) -> vtkCellArray:
    cells, arrays = vtkCellArray(), (np.r_[0, np.cumsum(lengths)], points)
    cells.SetData(*(numpy_to_vtk(array, True, VTK_TYPE_INT64) for array in arrays))
    return cells


class _Samples:
    """Particles at their saves and at their stops."""

    def __init__(self, result: Result) -> None:
        self.position, self.time = np.asarray(result.position), np.asarray(result.time, float)
        self.stop_time = np.asarray(result.stop_time, float)
        unknown = np.full_like(self.position[:, 0], np.nan)  # in the files of earlier versions
        self.stop = unknown if result.stop_position is None else np.asarray(result.stop_position)
        self.present = np.isfinite(self.position).all(axis=-1)
        self.has_stop = np.isfinite(self.stop).all(axis=-1)
        self.varying = _along_tracks(result)
        given = {name: getattr(result, name) for name in (*_CONSTANT, "species")}
        self.constant = {name: np.asarray(v) for name, v in given.items() if v is not None}

    def points(self, particle: np.ndarray, save: np.ndarray) -> vtkPolyData:
        stopped, data, points = save == _STOP, vtkPolyData(), vtkPoints()
        place = np.where(stopped[:, None], self.stop[particle], self.position[particle, save])
        points.SetData(numpy_to_vtk(place, True))
        data.SetPoints(points)
        arrays = {name: values[particle] for name, values in self.constant.items()}
        arrays["time"] = np.where(stopped, self.stop_time[particle], self.time[save])
        arrays |= {"particle": particle, "stopped": stopped.astype(np.int32)}
        for name, values in self.varying.items():
            rows = values[particle, save].reshape(len(save), values[0, 0].size)
            arrays[name] = np.where(stopped[:, None], np.nan, rows)
        for name, values in arrays.items():
            (array := numpy_to_vtk(values, True)).SetName(name)
            data.GetPointData().AddArray(array)
        return data

    def tracks(self) -> vtkPolyData:
        """A line through each particle's saves to its stop, and a vertex at each stop."""
        listed = np.column_stack([self.present, self.has_stop])
        particle, save = np.nonzero(listed)
        save[save == len(self.time)] = _STOP
        data, lengths = self.points(particle, save), listed.sum(axis=1)
        # A line needs two ends, so a lone point is listed twice.
        joined = np.repeat(np.arange(len(save)), np.where(lengths[particle] == 1, 2, 1))
        data.SetLines(_cells(joined, np.maximum(lengths[lengths > 0], 2)))
        data.SetVerts(_cells(stops := np.flatnonzero(save == _STOP), np.ones_like(stops)))
        return data

    def frame(self, save: int) -> vtkPolyData:
        """The particles at one save. Those that have stopped stay where they did."""
        moving = self.present[:, save]
        particle = np.flatnonzero(moving | (self.has_stop & (self.stop_time <= self.time[save])))
        data = self.points(particle, np.where(moving[particle], save, _STOP))
        data.SetVerts(_cells(np.arange(len(particle)), np.ones_like(particle)))
        return data


class _Frames(VTKPythonAlgorithmBase):
    """VTK's writer asks a source for one time after another."""

    def __init__(self, samples: _Samples) -> None:
        super().__init__(nInputPorts=0, nOutputPorts=1, outputType="vtkPolyData")
        self._samples = samples
        self.failure: BaseException | None = None  # which VTK would only print

    def RequestInformation(self, _: vtkInformation, __: tuple, out: vtkInformationVector) -> int:
        about, times = out.GetInformationObject(0), self._samples.time.tolist()
        about.Set(Pipeline.TIME_STEPS(), times, len(times))
        about.Set(Pipeline.TIME_RANGE(), [times[0], times[-1]], 2)
        return 1

    def RequestData(self, _: vtkInformation, __: tuple, out: vtkInformationVector) -> int:
        wanted = out.GetInformationObject(0).Get(Pipeline.UPDATE_TIME_STEP())
        try:
            frame = self._samples.frame(int(abs(self._samples.time - wanted).argmin()))
        except BaseException as error:
            self.failure = error
            return 0
        vtkPolyData.GetData(out).ShallowCopy(frame)
        return 1


def write(path: Path, result: Result, animated: bool) -> None:
    """The tracks in VTK's XML format, or a frame for each save in VTKHDF."""
    samples, source, errors = _Samples(result), None, []
    if not animated:
        writer: Any = vtkXMLPolyDataWriter()
        writer.EncodeAppendedDataOff()
        writer.SetCompressorTypeToNone()
        writer.SetHeaderTypeToUInt64()
        writer.SetInputData(samples.tracks())
    else:
        writer, source = vtkHDFWriter(), _Frames(samples)
        writer.SetWriteAllTimeSteps(True)
        writer.SetInputConnection(source.GetOutputPort())
    writer.AddObserver("ErrorEvent", lambda *_: errors.append(True))
    writer.SetFileName(str(path))
    is_written = writer.Write()
    if source is not None and source.failure is not None:
        raise source.failure
    if errors or not is_written or writer.GetErrorCode():
        raise OSError("VTK's writer failed, as when the disk is full")

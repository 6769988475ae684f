"""An agent passes its tasks' events on."""

import os

from dgtp_launch.spec.control.connections import FlowChanged
from dgtp_launch.spec.control.events import Printed
from dgtp_launch.spec.control.wire import Wire


def test_a_relay_names_the_task_and_keeps_one_type():
    pipes = [os.pipe(), os.pipe()]
    (task, agent), (upward, launcher) = ([Wire(*pipe), Wire(*pipe)] for pipe in pipes)
    task.send(Printed(task="another", blob=b"text"))
    task.send(FlowChanged(pair=3, active=True))
    assert agent.relay(upward, "ps-0", FlowChanged) == FlowChanged(pair=3, active=True)
    assert launcher.receive() == Printed(task="ps-0", blob=b"text")
    for fd in (*pipes[0], *pipes[1]):
        os.close(fd)

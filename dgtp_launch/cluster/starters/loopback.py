"""An agent that is the launcher's own child."""

from dgtp_launch.cluster.agent.zygote import INHERITED_SOCKET
from dgtp_launch.cluster.ssh import AGENT_MODULE
from dgtp_launch.cluster.starters.base import Starter
from dgtp_launch.spec.interpreter import module_command


class LoopbackStarter(Starter):
    @property
    def install_advice(self) -> str:
        return "Install dgtp-launch again."

    def command(self) -> list[str]:
        return module_command(AGENT_MODULE, str(self.job.silence_seconds), self.host.name)

    def environment(self) -> dict[str, str]:
        chosen = {"DGTP_DATA_DIR": str(self.job.data_dir)} if self.job.data_dir else {}
        chosen |= {INHERITED_SOCKET: str(self.zygote.fileno())} if self.zygote else {}
        return super().environment() | chosen

"""Keep the API reference to what the modules export. Inspection alone cannot tell."""

import inspect

import griffe


class ExportedOnly(griffe.Extension):
    def on_class_node(self, *, node: griffe.ObjectNode, **kwargs: object) -> None:
        """A public class gives its public module, so its methods would count as imported."""
        for member in vars(node.obj).values():
            function = inspect.unwrap(getattr(member, "fget", member))
            if inspect.isfunction(function) and function.__module__.startswith("spbc_xp."):
                function.__module__ = node.obj.__module__

    def on_attribute_instance(
        self, *, node: griffe.ObjectNode, attr: griffe.Attribute, **kwargs: object
    ) -> None:
        if isinstance(node.obj, (int, float, str)):  # a default, whose help is that of its type
            attr.docstring = None

    def on_package(self, *, pkg: griffe.Module, **kwargs: object) -> None:
        for module in (pkg, *pkg.modules.values()):
            if module.is_alias or module.exports is None:
                continue
            for name, member in list(module.members.items()):
                if name not in module.exports and (member.is_alias or not member.is_module):
                    module.del_member(name)

// Work for the JVM, with its default collector: javac builds its model of every class in the JDK.
import com.sun.source.util.JavacTask;
import java.util.List;
import javax.lang.model.element.Element;
import javax.tools.ToolProvider;

public class ModelLibrary {
  static void index(Element element, List<String> names) {
    names.add(element + ": " + element.asType());
    for (Element member : element.getEnclosedElements()) index(member, names);
  }

  public static void main(String[] arguments) throws Exception {
    var options = List.of("--add-modules", "ALL-SYSTEM", "-proc:none");
    var task = (JavacTask) ToolProvider.getSystemJavaCompiler().getTask(null, null, null, options, null, null);
    var names = new java.util.ArrayList<String>();
    task.getElements().getTypeElement("java.lang.Object");
    for (Element module : task.getElements().getAllModuleElements()) index(module, names);
    System.out.println(names.size());
    System.in.read();
    System.out.println(task.getElements().getAllModuleElements().size() + names.size());
  }
}
